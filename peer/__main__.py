from gossip_learning.peer.cli.app import main

main()
