"""A mixer from samples: its image over the band, its DC offset, and a shift of the band."""
