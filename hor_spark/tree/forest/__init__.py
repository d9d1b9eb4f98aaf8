"""What a forest adds to the grower: bags of rows, predictions for rows, and their intervals."""
