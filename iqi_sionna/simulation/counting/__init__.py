"""What a worker does with a job: it builds the link, and counts its errors."""
