"""The scanner's marks: hot pixels, shifted lines, stripes and seams.

Each is measured first, and an image that does not show it is left exactly as it is.
"""
