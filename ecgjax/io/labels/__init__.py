"""Reading label tables, which give a record's labels, age, sex and patient."""
