"""A registration, and all that can be made from one."""
