"""An image's planes, channels and defective pixels."""
