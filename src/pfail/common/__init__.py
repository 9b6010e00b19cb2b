"""What every package needs: errors, text, expressions and plug-ins."""
