"""Whether every species persists, judged by invasion rates on the boundary."""
