"""How a design behaves at truths that are taken as given."""
