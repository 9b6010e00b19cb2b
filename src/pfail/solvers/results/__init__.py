"""What any solver gives: a mesh, sets, steps and named fields. And the rules that read an output from that."""
