import Foundation
import FoundationNetworking

/// One HTTP exchange, with no redirect followed and no cookie kept.
final class Exchange: NSObject, URLSessionDataDelegate, Sendable {
  typealias Reply = (head: HTTPURLResponse, body: Data)

  private let body = Locked(Data())
  private let caller: CheckedContinuation<Reply, any Error>

  private init(_ caller: CheckedContinuation<Reply, any Error>) {
    self.caller = caller
  }

  static func send(_ request: URLRequest) async throws -> Reply {
    try await withCheckedThrowingContinuation { caller in
      let configuration = URLSessionConfiguration.ephemeral
      configuration.httpCookieStorage = nil
      configuration.urlCache = nil
      let session = URLSession(configuration: configuration, delegate: Exchange(caller), delegateQueue: nil)
      session.dataTask(with: request).resume()
      session.finishTasksAndInvalidate()
    }
  }

  func urlSession(_ session: URLSession, dataTask: URLSessionDataTask, didReceive data: Data) {
    body.update { $0 += data }
  }

  func urlSession(
    _ session: URLSession, task: URLSessionTask, willPerformHTTPRedirection response: HTTPURLResponse,
    newRequest request: URLRequest, completionHandler: @escaping @Sendable (URLRequest?) -> Void
  ) {
    completionHandler(nil)
  }

  func urlSession(_ session: URLSession, task: URLSessionTask, didCompleteWithError error: (any Error)?) {
    guard error == nil, let head = task.response as? HTTPURLResponse else {
      return caller.resume(throwing: error ?? Unmet("no reply"))
    }
    caller.resume(returning: (head, body.value))
  }
}

extension URLRequest {
  init(post url: URL, form fields: [String: String]) {
    self.init(url: url)
    httpMethod = "POST"
    httpBody = Data(formEncoded(fields).utf8)
    setValue("application/x-www-form-urlencoded", forHTTPHeaderField: "Content-Type")
  }
}

func formEncoded(_ fields: [String: String]) -> String {
  fields.map { "\($0)=\($1.addingPercentEncoding(withAllowedCharacters: .alphanumerics) ?? "")" }.joined(separator: "&")
}

/// A browser with cookies and no JavaScript, which presses the first button of every page.
@MainActor
final class Browser {
  private var cookies: [Substring: Substring] = [:]

  /// Returns the address that the sign-in comes back to the app with.
  func walk(_ start: URL) async throws -> URL {
    var request = URLRequest(url: start)
    for _ in 0..<20 {
      request.setValue(cookies.map { "\($0)=\($1)" }.joined(separator: "; "), forHTTPHeaderField: "Cookie")
      let (head, body) = try await Exchange.send(request)
      // Foundation joins the Set-Cookie lines with commas.
      for cookie in (head.value(forHTTPHeaderField: "Set-Cookie") ?? "").matches(of: #/(?:^|, ?)([\w-]+)=([^;]*)/#) {
        cookies[cookie.1] = cookie.2
      }
      guard let location = head.value(forHTTPHeaderField: "Location") else {
        request = try firstForm(of: String(decoding: body, as: UTF8.self), at: request.url)
        continue
      }
      guard let next = URL(string: location, relativeTo: request.url)?.absoluteURL else { break }
      if next.path == "/callback" { return next }
      request = URLRequest(url: next)
    }
    throw Unmet("the sign-in never came back to the app")
  }

  private func firstForm(of page: String, at address: URL?) throws -> URLRequest {
    guard let form = page.firstMatch(of: #/(?s)<form[^>]*action="([^"]*)".*?<button[^>]*>/#),
      let action = URL(string: unescaped(form.1), relativeTo: address)?.absoluteURL
    else { throw Unmet("the sign-in stopped at: \(page)") }
    let fields = form.0.matches(of: #/name="([^"]*)"[^>]*value="([^"]*)"/#).map { (String($0.1), unescaped($0.2)) }
    return URLRequest(post: action, form: Dictionary(fields) { first, _ in first })
  }

  private func unescaped(_ html: Substring) -> String {
    html.replacingOccurrences(of: "&#38;", with: "&")
  }
}
