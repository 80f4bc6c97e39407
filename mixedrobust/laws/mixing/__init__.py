"""Laws of the mixing variable W, one to a file, each with the laws that users choose it by."""
