"""A Django project with a view for each way of using the verifier."""
