"""Reading tables, and writing them back with their missing cells filled."""
