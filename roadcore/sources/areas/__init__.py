"""The areas that indicators are given for, with their people and product."""
