#if os(iOS)
  import Foundation
  import os

  let logger = Logger(subsystem: "Fieldpass", category: "agent")

  extension FieldpassAgent {
    @MainActor private static var running: (agent: FieldpassAgent, events: SystemEvents)?

    /// Starts the app's agent. Call it from the `App`'s `init` or from
    /// `application(_:didFinishLaunchingWithOptions:)`: iOS takes background tasks only during launch.
    /// A later call returns the same agent.
    ///
    /// - Parameters:
    ///   - redirect: One of the app's redirects at the hub, such as `com.example.meters:/callback`.
    ///   - extraRoots: DER certificates to trust beside the bundled public roots, for a private CA.
    @MainActor
    public static func start(redirect: String, extraRoots: [Data] = []) throws -> FieldpassAgent {
      try start(redirect: redirect, extraRoots: extraRoots, trustPhoneCAs: false)
    }

    /// As `start(redirect:extraRoots:)`, and can trust the phone's own CAs.
    ///
    /// - Parameters:
    ///   - redirect: One of the app's redirects at the hub.
    ///   - extraRoots: DER certificates to trust beside the bundled public roots.
    ///   - trustPhoneCAs: Whether to trust the CAs that the phone trusts too, such as one from a device manager.
    @MainActor
    public static func start(redirect: String, extraRoots: [Data] = [], trustPhoneCAs: Bool) throws -> FieldpassAgent {
      if let running { return running.agent }
      let name = Bundle.main.bundleIdentifier ?? "app"
      let version = Bundle.main.object(forInfoDictionaryKey: "CFBundleShortVersionString") as? String ?? "0"
      let background = SystemBackground(bundleIdentifier: name)
      let platform = Platform(
        folder: try makeFolder(),
        appVersion: "\(name)/\(version)",
        keys: DeviceKeys(keychain: SystemKeychain(), signer: EnclaveSigner()),
        clock: SystemClock(),
        network: SystemNetwork(trustsPhoneCAs: trustPhoneCAs),
        browser: WebAuthenticationSheet(),
        background: background
      )
      let agent = try FieldpassAgent(redirect: redirect, extraRoots: extraRoots, platform: platform)
      background.register(agent.lifecycle)
      running = (agent, SystemEvents(agent.lifecycle))
      return agent
    }

    /// In Application Support, which the system never clears to free space. New files take the
    /// folder's protection class, so they can be used with the screen locked whatever the app's default.
    private static func makeFolder() throws -> URL {
      var folder = URL.applicationSupportDirectory.appendingPathComponent("Fieldpass", isDirectory: true)
      let protection: [FileAttributeKey: Any] = [
        .protectionKey: FileProtectionType.completeUntilFirstUserAuthentication
      ]
      do {
        try FileManager.default.createDirectory(at: folder, withIntermediateDirectories: true, attributes: protection)
      } catch {
        throw FieldpassError(sorting: error)
      }
      // Set at each launch, on a folder that is never replaced. Its files are sealed, so a failure
      // here is no reason to keep an operator from working.
      var values = URLResourceValues()
      values.isExcludedFromBackup = true
      do { try folder.setResourceValues(values) } catch {
        logger.error("The folder was not excluded from backups: \(error.localizedDescription, privacy: .public)")
      }
      return folder
    }
  }
#endif
