"""OpenSees, in Tcl or in Python."""
