"""Questions other than one Pf, which are all put to the same emulator."""
