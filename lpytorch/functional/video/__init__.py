"""Frames of video, and HDR."""
