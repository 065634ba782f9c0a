"""A program written against a54786d. It must keep passing as it stands: add to it, and change nothing."""
