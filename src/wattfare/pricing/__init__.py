"""The menus that a site may offer, how drivers answer them, and the choice of the best one."""
