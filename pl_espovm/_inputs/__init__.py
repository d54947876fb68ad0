"""The readers that turn what a user holds into the plain data of the layers below."""
