"""Arrays in, arrays out: the DC optimal power flow, the radial kernel and the AC check."""
