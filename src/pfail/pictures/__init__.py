"""A run's maps on its mesh: as pictures, and as a file for ParaView."""
