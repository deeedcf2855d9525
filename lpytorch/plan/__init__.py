"""Ops, and the planner that turns a list of them into passes. Nothing here touches a pixel."""
