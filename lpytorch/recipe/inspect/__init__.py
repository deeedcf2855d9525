"""Explaining, recording, undoing and previewing a call."""
