"""What is to be fitted, as plain data: a family, a penalty, site effects or personal models, and what combines."""
