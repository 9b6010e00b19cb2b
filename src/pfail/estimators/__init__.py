"""One file a method. Each is frozen settings that yield ever better estimates."""
