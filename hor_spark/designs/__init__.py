"""What is known of the treatment of unbought rows, with a module for each kind of knowledge."""
