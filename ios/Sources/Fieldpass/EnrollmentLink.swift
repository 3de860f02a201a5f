import Foundation

/// A Plant Head's link, read but not yet used. Anyone can send a phone a link to a hub of their own,
/// which would then receive its work, so show `hub` to the person and ask before enrolling.
public struct EnrollmentLink: Hashable, Sendable {
  /// The hub's host, with its port if the link names one.
  public let hub: String
  /// Holds the secret, so it is left out of the description and the mirror.
  let text: String

  /// Reads a pasted or scanned link, and gives `nil` for anything else.
  public init?(_ text: String) {
    // URL parsers disagree about user names, backslashes and escapes, and other alphabets hold
    // lookalikes. With none of those allowed, the host that is shown is the host that is called.
    let shape = #"(https?)://((?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])(?::[0-9]{1,5})?)/enroll(?:\?[^#]*)?#([!-~]+)"#
    guard
      let pattern = try? Regex<(Substring, Substring, Substring, Substring)>(shape),
      let (_, scheme, host, fragment) = text.trimmingCharacters(in: .whitespacesAndNewlines)
        .wholeMatch(of: pattern.matchingSemantics(.unicodeScalar))?.output
    else { return nil }
    hub = host.lowercased()
    self.text = "\(scheme)://\(hub)/enroll#\(fragment)"
  }
}

extension EnrollmentLink: CustomStringConvertible, CustomReflectable {
  public var description: String { "an enrolment link for \(hub)" }
  public var customMirror: Mirror { Mirror(self, children: ["hub": hub]) }
}
