"""What goes into an error bound, and the samples against which it is checked."""
