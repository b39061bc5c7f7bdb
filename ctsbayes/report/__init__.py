"""Tables, figures and the page. No statistics."""
