"""One module for each case, and the modules that hold their sides."""
