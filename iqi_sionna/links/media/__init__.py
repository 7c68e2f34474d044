"""What lies between the encoder and the receiver."""
