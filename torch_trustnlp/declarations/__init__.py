"""What a closure may call to say more than its values do."""
