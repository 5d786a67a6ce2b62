"""Videos that are downloaded by their URL."""
