"""The derivatives and the band's transforms as compiled passes along lines."""
