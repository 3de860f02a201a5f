#if os(iOS)
  import Network
  import UIKit

  /// Tells the lifecycle of the app's comings and goings, and of the network's.
  @MainActor
  final class SystemEvents: NSObject {
    private let lifecycle: Lifecycle
    private let paths = NWPathMonitor()

    init(_ lifecycle: Lifecycle) {
      self.lifecycle = lifecycle
      super.init()
      // An app without scenes is not told that it enters the foreground when it is launched.
      observe(UIApplication.willEnterForegroundNotification, #selector(enteredForeground))
      observe(UIApplication.didBecomeActiveNotification, #selector(enteredForeground))
      observe(UIApplication.didEnterBackgroundNotification, #selector(enteredBackground))
      paths.pathUpdateHandler = { @Sendable path in
        let isUsable = path.status != .unsatisfied
        Task { await lifecycle.networkChanged(isUsable: isUsable) }
      }
      paths.start(queue: DispatchQueue(label: "fieldpass.network"))
      Task { await lifecycle.launched() }
    }

    private func observe(_ name: Notification.Name, _ selector: Selector) {
      NotificationCenter.default.addObserver(self, selector: selector, name: name, object: nil)
    }

    @objc private func enteredForeground() {
      lifecycle.enteredForeground()
    }

    @objc private func enteredBackground() {
      lifecycle.enteredBackground()
    }
  }
#endif
