"""What a backend provides, and how one is found, checked and chosen."""
