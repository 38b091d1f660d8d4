"""Where rows come from: the papers' generators, and the user's tables."""
