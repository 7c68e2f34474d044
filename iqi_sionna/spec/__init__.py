"""What a link is, as plain values. Nothing here loads TensorFlow."""
