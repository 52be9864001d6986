"""Cut an image into patches, code and refine them, and average them back."""
