"""The units of the data, and the standard coordinates in which EM sees a module's weights."""
