"""Reading and checking the text of rules, and turning it into a program."""
