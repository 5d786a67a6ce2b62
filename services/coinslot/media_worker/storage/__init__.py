"""Where files are kept: an S3 bucket, or a folder that the API role serves."""
