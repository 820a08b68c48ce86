"""Small models in the forms that other programs take, and the passivity of those."""
