"""Images, movies and volumes."""
