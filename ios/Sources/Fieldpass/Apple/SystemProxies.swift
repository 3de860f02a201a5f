#if os(iOS)
  import CFNetwork
  import FieldpassCore
  import Foundation

  /// Reads the proxy of the Wi-Fi network or of a device manager's profile, and runs its PAC script if it has one.
  enum SystemProxies {
    private typealias Entry = [String: Any]

    private static let scriptTimeout: TimeInterval = 5

    static func routes(to url: URL) -> [NetworkRoute] {
      guard let settings = CFNetworkCopySystemProxySettings()?.takeRetainedValue() else { return [] }
      let entries = CFNetworkCopyProxiesForURL(url as CFURL, settings).takeRetainedValue() as? [Entry] ?? []
      return entries.flatMap { runScript(of: $0, for: url) ?? [$0] }.compactMap(route)
    }

    /// `nil` for a SOCKS proxy, which the agent cannot use. The HTTPS type is an HTTP proxy for `https` addresses.
    private static func route(_ entry: Entry) -> NetworkRoute? {
      let type = entry[kCFProxyTypeKey as String] as? String
      if type == kCFProxyTypeNone as String { return .direct }
      guard type == kCFProxyTypeHTTP as String || type == kCFProxyTypeHTTPS as String,
        let host = entry[kCFProxyHostNameKey as String] as? String,
        let port = (entry[kCFProxyPortNumberKey as String] as? Int).flatMap({ UInt16(exactly: $0) })
      else { return nil }
      return .httpProxy(
        host: host, port: port, username: entry[kCFProxyUsernameKey as String] as? String,
        password: entry[kCFProxyPasswordKey as String] as? String)
    }

    private final class ScriptResult {
      var entries: [Entry]?
    }

    /// `nil` if the entry has no script. A script that fails or is too slow gives no entries.
    private static func runScript(of entry: Entry, for url: URL) -> [Entry]? {
      let result = ScriptResult()
      var context = CFStreamClientContext(
        version: 0, info: Unmanaged.passUnretained(result).toOpaque(), retain: nil, release: nil, copyDescription: nil)
      let finished: CFProxyAutoConfigurationResultCallback = { info, proxies, error in
        let result = Unmanaged<ScriptResult>.fromOpaque(info).takeUnretainedValue()
        result.entries = error == nil ? (proxies as? [Entry] ?? []) : []
      }
      let source: CFRunLoopSource
      if let address = entry[kCFProxyAutoConfigurationURLKey as String] as? URL {
        source = CFNetworkExecuteProxyAutoConfigurationURL(address as CFURL, url as CFURL, finished, &context)
      } else if let script = entry[kCFProxyAutoConfigurationJavaScriptKey as String] as? String {
        source = CFNetworkExecuteProxyAutoConfigurationScript(script as CFString, url as CFURL, finished, &context)
      } else {
        return nil
      }

      let mode = CFRunLoopMode(rawValue: "fieldpass.proxy-script" as CFString)
      let deadline = DispatchTime.now() + scriptTimeout
      CFRunLoopAddSource(CFRunLoopGetCurrent(), source, mode)
      while result.entries == nil, DispatchTime.now() < deadline {
        if CFRunLoopRunInMode(mode, 0.1, true) == .finished { break }
      }
      // After this the callback cannot run, so `result` may go.
      CFRunLoopSourceInvalidate(source)
      return result.entries ?? []
    }
  }
#endif
