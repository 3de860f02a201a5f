#if os(iOS)
  import BackgroundTasks
  import UIKit
  import os

  @MainActor
  final class SystemBackground: BackgroundSystem {
    private let refreshTask: String
    private let uploadTask: String
    /// Submitting a task that has no handler raises an exception.
    private var registered: Set<String> = []
    private var assertion = UIBackgroundTaskIdentifier.invalid

    init(bundleIdentifier: String) {
      refreshTask = "\(bundleIdentifier).fieldpass.refresh"
      uploadTask = "\(bundleIdentifier).fieldpass.upload"
    }

    /// Must be called once, before the app has finished launching.
    func register(_ lifecycle: Lifecycle) {
      for identifier in [refreshTask, uploadTask] {
        if Self.register(identifier, lifecycle) {
          registered.insert(identifier)
        } else {
          logger.fault(
            "No background sync: \(identifier, privacy: .public) is not a permitted identifier in Info.plist")
        }
      }
    }

    /// Not isolated, so that neither are the handlers, which the system calls on queues of its own.
    private nonisolated static func register(_ identifier: String, _ lifecycle: Lifecycle) -> Bool {
      BGTaskScheduler.shared.register(forTaskWithIdentifier: identifier, using: nil) { launched in
        nonisolated(unsafe) let task = launched
        let run = Task { task.setTaskCompleted(success: await lifecycle.runScheduledTask()) }
        task.expirationHandler = { run.cancel() }
      }
    }

    func beginAssertion(expired: @escaping @MainActor @Sendable () -> Void) -> Bool {
      assertion = UIApplication.shared.beginBackgroundTask(withName: "Fieldpass") {
        MainActor.assumeIsolated { expired() }
      }
      return assertion != .invalid
    }

    func endAssertion() {
      UIApplication.shared.endBackgroundTask(assertion)
      assertion = .invalid
    }

    func schedule(_ plan: BackgroundPlan) {
      submit(BGAppRefreshTaskRequest(identifier: refreshTask), after: plan.refresh)
      let upload = BGProcessingTaskRequest(identifier: uploadTask)
      upload.requiresNetworkConnectivity = true
      submit(upload, after: plan.upload)
    }

    private func submit(_ request: BGTaskRequest, after delay: TimeInterval?) {
      guard registered.contains(request.identifier) else { return }
      guard let delay else { return BGTaskScheduler.shared.cancel(taskRequestWithIdentifier: request.identifier) }
      request.earliestBeginDate = Date(timeIntervalSinceNow: delay)
      do {
        try BGTaskScheduler.shared.submit(request)
      } catch {
        // As in the simulator, or with Background App Refresh off. The queue waits for the foreground.
        logger.notice("A background sync was not scheduled: \(error.localizedDescription, privacy: .public)")
      }
    }
  }
#endif
