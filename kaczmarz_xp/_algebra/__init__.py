"""The linear algebra that factors, methods and checks share."""
