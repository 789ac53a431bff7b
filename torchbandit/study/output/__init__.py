"""What a study hands out: sheets, messages, its status and its report."""
