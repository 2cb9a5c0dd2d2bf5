"""The built-in backends. They are reached by name through `bml`; nothing here is public."""
