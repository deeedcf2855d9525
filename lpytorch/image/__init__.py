"""A picture on its way through a call, and opening and checking one."""
