"""What the distributions have in common. No public class is here."""
