"""A Django app whose people sign in through the hub."""
