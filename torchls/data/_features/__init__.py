"""What is known of users or items besides their ratings: reading it, and making numbers of it."""
