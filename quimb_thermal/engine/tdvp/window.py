class Window: pass
