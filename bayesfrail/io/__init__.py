"""Reading a user's table: files, column types, labels and dates."""
