"""Where pixels come from: tensors, PIL images and video planes."""
