from fanci_torch.app.cli import main

main()
