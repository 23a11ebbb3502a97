"""From label tables to a record's labels, age, sex and patient."""
